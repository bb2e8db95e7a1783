# The car ahead goes as fast as the vehicle for 2 s, and then brakes to a stop.
version: 2
parameters:
  speed: {range: [4, 10], default: 8}
  gap: {range: [4, 20], default: 10}
  braking: 6
  along: 0
vehicle: {start: {along: $along, speed: $speed}}
route_metres: 2 * $speed + $speed * $speed / (2 * $braking) + $gap + 10
seconds: 5 + $speed / (2 * $braking) + $gap / $speed
traffic: none
actors:
  leader:
    asset: car
    start: {gap: $gap, speed: $speed}
    actions:
      - {when: {time: 2}, brake: $braking}
