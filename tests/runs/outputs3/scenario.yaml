version: 2
parameters:
  speed: {range: [2, 4], default: 3}
vehicle: {start: {along: 0, speed: $speed}}
seconds: 0.3
traffic: none
actors:
  walker:
    asset: adult
    start: {gap: 2 * $speed, left: -2, yaw_degrees: 90}
    actions:
      - {when: {time: 0.1}, cross: {left: 2, speed: 1.5}}
weather: {visibility: 80}
