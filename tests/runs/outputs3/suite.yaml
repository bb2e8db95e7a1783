version: 1
policy: policies:cruise
runs: [../format3]
limits: {min_gap: 0.5}
scenarios:
  walking: {file: scenario.yaml, steps: 3}
