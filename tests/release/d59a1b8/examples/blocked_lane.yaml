# On the demo's street, the red car stands in our lane.
version: 1
actors:
  red_car:
    path:
      - {time: 0, position: [13, 0.2, 0.75]}
