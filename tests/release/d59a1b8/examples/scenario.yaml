# For the demo's run: a second red car ahead in our lane, and the first one later.
version: 1
lane_shift: -0.5
actors:
  second_car:
    copy_of: red_car
    shift: [4, -3.2, 0]
  red_car:
    delay: 0.2
