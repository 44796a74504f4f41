# All of the paper's points: python -m examples.reproduce configs/reproduce.yaml --magic PATH
output: runs/reproduce
seed: 0
processes: 2
examples: [1, 2, 3, 4, 5, 6, table1, MAGIC]
# A test gets `repetitions`, or `budget` / n² if that is fewer, but no fewer than `least`.
tests:
  paper: {repetitions: 1000, resamples: 500}
  default: {repetitions: 1000, resamples: 500, budget: 5.0e+7}
  rotation: {repetitions: 400, resamples: 199, budget: 4.0e+6, least: 80}
  OT: {repetitions: 1000}
  PP: {repetitions: 1000}
  DT: {repetitions: 400, resamples: 199, budget: 4.0e+6, least: 60}
