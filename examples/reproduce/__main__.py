"""Run the paper's simulations, then draw and summarise them. An interrupted run resumes."""

import argparse
import functools
import json
import multiprocessing
import sys
import time
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from .jobs import RIVALS, Job, run
from .laws import Point, published
from .report import draw, summarise


def plan(config: dict[str, Any], *, magic: bool) -> list[Job]:
    """Every test at every chosen point. A `budget` of pairs limits the repetitions at large n."""
    jobs = []
    for point, rates in published().items():
        chosen = point.example.startswith(tuple(map(str, config["examples"])))
        if not chosen or (point.example.startswith("MAGIC") and not magic):
            continue
        for test, general in config["tests"].items():
            settings = general | (general.get("refitted", {}) if point.center == "median" else {})
            n = point.n // 2 if point.center == "differences" else point.n
            affordable = int(float(settings.get("budget", "1e18"))) // n**2
            repetitions = max(settings.get("least", 1), min(settings["repetitions"], affordable))
            if (test not in RIVALS or test in rates) and n <= settings.get("max_rows", n):
                jobs.append(
                    Job(point, test, repetitions, settings.get("resamples", 0), config["seed"])
                )
    return jobs


def saved(path: Path) -> dict[Job, float]:
    """The finished jobs. A line that an interruption cut short is run again."""
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue
        rate, point = record.pop("rate"), Point(**record.pop("point"))
        done[Job(point, **record)] = rate
    return done


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.reproduce", description=__doc__)
    parser.add_argument("config", type=Path, nargs="?", default=Path("configs/reproduce.yaml"))
    parser.add_argument("--magic", type=Path, help="the path of magic04.data")
    parser.add_argument("--output", type=Path, help="a folder, in place of the config's")
    args = parser.parse_args(argv)
    for path in (args.config, args.magic):
        if path is not None and not path.is_file():
            parser.error(f"there is no file {path}")
    if args.magic is None:
        print("MAGIC is left out: pass --magic with the path of magic04.data", file=sys.stderr)

    config = yaml.safe_load(args.config.read_text())
    output = args.output or Path(config["output"])
    output.mkdir(parents=True, exist_ok=True)
    jobs, done = plan(config, magic=args.magic is not None), saved(output / "rates.jsonl")
    tasks = [job for job in jobs if job not in done]
    print(f"{len(jobs) - len(tasks)} of {len(jobs)} jobs are done already", file=sys.stderr)

    start = time.monotonic()
    if tasks:
        pool = multiprocessing.get_context("spawn").Pool(config["processes"])
        with pool, (output / "rates.jsonl").open("a") as log:
            rates = pool.imap(functools.partial(run, magic=args.magic), tasks)
            for job, rate in zip(tqdm(tasks, disable=None), rates, strict=True):
                done[job] = rate
                record = job._asdict() | {"point": job.point._asdict(), "rate": rate}
                print("\n" + json.dumps(record), end="", file=log, flush=True)

    done = {job: done[job] for job in jobs}
    draw(done, output)
    summary = summarise(done)
    (output / "summary.md").write_text(summary, encoding="utf-8")
    print(f"{summary}\nThis took {time.monotonic() - start:.0f} s. The figures are in {output}.")


if __name__ == "__main__":
    main()
