# python -m simuli_jax.suite examples/suite.yaml --runs=RUN --output=results
# Nine cases of each shipped scenario. The run's route must be 60 m or longer.
version: 1
policy: policies.py:careful
sensors: [lidars]
scenarios:
  stopped_car: {steps: 3}
  braking_leader: {steps: 3}
  cut_in: {steps: 3}
  crossing: {steps: 3}
