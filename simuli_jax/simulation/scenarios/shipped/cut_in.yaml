# A car in the next lane goes half as fast as the vehicle, and cuts in when the gap has shrunk.
version: 2
parameters:
  speed: {range: [4, 10], default: 8}
  gap: {range: [4, 12], default: 10}
  left: 3.2
  along: 0
vehicle: {start: {along: $along, speed: $speed}}
route_metres: $speed + 2 * $gap + 15
seconds: 4 + 2 * $gap / $speed
traffic: none
actors:
  cutting_car:
    asset: car
    start: {gap: $gap + $speed / 2, left: $left, speed: $speed / 2}
    actions:
      - {when: {gap: $gap}, change_lane: {left: 0, seconds: 2}}
