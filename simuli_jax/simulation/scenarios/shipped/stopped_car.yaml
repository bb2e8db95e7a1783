# A car stands in the lane, so many metres ahead of the vehicle's front.
version: 2
parameters:
  speed: {range: [4, 10], default: 8}
  gap: {range: [15, 40], default: 25}
  along: 0
vehicle: {start: {along: $along, speed: $speed}}
route_metres: $gap + 10
seconds: $gap / $speed + 3
traffic: none
actors:
  stopped_car:
    asset: car
    start: {gap: $gap}
