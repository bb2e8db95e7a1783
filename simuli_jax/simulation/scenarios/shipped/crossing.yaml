# An adult steps out when the vehicle is so many metres away, at the pace that would meet it.
version: 2
parameters:
  speed: {range: [4, 10], default: 8}
  gap: {range: [10, 20], default: 16}
  right: 3
  along: 0
vehicle: {start: {along: $along, speed: $speed}}
route_metres: $speed + $gap + 15
seconds: 8 + (2.5 * $gap + 15) / $speed
traffic: none
actors:
  walker:
    asset: adult
    start: {gap: $gap + $speed, left: -$right, yaw_degrees: 90}
    actions:
      - {when: {gap: $gap}, cross: {left: $right, speed: $right * $speed / $gap}}
