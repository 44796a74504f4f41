# All of the paper's points: python -m examples.reproduce configs/reproduce.yaml --magic PATH
output: runs/reproduce
seed: 0
processes: 2
examples: [1, 2, 3, 4, 5, 6, table1, MAGIC]
# A test gets `repetitions`, or `budget` / n² if that is fewer, but no fewer than `least`.
# `refitted` holds what differs about an estimated center, where each resample repeats the fit.
tests:
  paper: {repetitions: 1000, resamples: 500}
  default: {repetitions: 1000, resamples: 500, budget: 5.0e+7, refitted: {repetitions: 300, resamples: 99}}
  rotation: {repetitions: 400, resamples: 199, budget: 4.0e+6, least: 80, refitted: {repetitions: 100, resamples: 99}}
  OT: {repetitions: 1000}
  PP: {repetitions: 1000}
  DT: {repetitions: 400, resamples: 199, budget: 4.0e+6, least: 60}
