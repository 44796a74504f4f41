# A first look: python -m examples.reproduce configs/reproduce_quick.yaml
output: runs/reproduce_quick
seed: 0
processes: 2
examples: [1, 2, 3, 4, 5, 6, table1, MAGIC]
# Points with more than `max_rows` observations are left out.
tests:
  paper: {repetitions: 100, resamples: 199, budget: 4.0e+6}
  default: {repetitions: 50, resamples: 99, budget: 1.0e+6, least: 10}
  rotation: {repetitions: 20, resamples: 39, max_rows: 150}
  OT: {repetitions: 50}
  PP: {repetitions: 50}
  DT: {repetitions: 20, resamples: 39, max_rows: 150}
