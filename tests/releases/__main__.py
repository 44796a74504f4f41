"""Run one seeded corpus under each release and under the checkout, and report what differs.

The corpus includes `collect` and `attach` on tiny transformers, and the ways in which people extend
a PyTorch object: subclasses, hooks, parametrizations, assignments, TorchScript and saved results.

- Values, shapes, dtypes, errors, the number of warnings, exit statuses and JSON keys are compared
  with the last two releases.
- Of the older ones, what ran must still run. The cases for files and models raise unless they are
  right, so what was right must stay right.
- A p-value may move by its Monte Carlo error, since a seed holds within one version only.
- A call that takes three times as long is reported.

Without the git history it skips.
"""

import argparse
import hashlib
import io
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from ..processes import ROOT
from .accepted import ACCEPTED, BY_VALUE, RELEASES
from .differences import differences, is_slower

CORPUS = (
    *(f"releases/{name}.py" for name in ("calls", "commands", "extensions")),
    *(f"releases/{name}.py" for name in ("models", "record", "trainings")),
    *("cli/files/tables.py", "pretrained/architectures.py"),
)


def git(*arguments):
    """What git prints, or `None` if it fails or is not there."""
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def record(commit, cache):
    """The outcomes under a commit, or for `None` under the checkout as it is."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, target = ROOT if commit is None else Path(scratch), Path(scratch, "outcomes")
        if commit is not None:
            with zipfile.ZipFile(
                io.BytesIO(git("archive", "--format=zip", commit, "torchsphere"))
            ) as archive:
                archive.extractall(folder)
            corpus = b"".join((ROOT / "tests" / name).read_bytes() for name in CORPUS)
            key = git("rev-parse", f"{commit}:torchsphere") + corpus + version("torch").encode()
            target = cache / hashlib.sha256(key).hexdigest() if cache else target
        if not target.exists():
            command = [sys.executable, "-m", "tests.releases.record", folder, target]
            subprocess.run(command, cwd=ROOT, env=os.environ | {"MPLBACKEND": "Agg"}, check=True)
        return pickle.loads(target.read_bytes())


def report(commit, recorded, new, accepted, **strictness):
    """Print the differences from one commit, and count the cases that ran and that fail."""
    old, failed, reasons = recorded[commit], set(), Counter()
    for name in old:
        meant = set()
        for difference in differences(old[name], new[name], **strictness):
            line = f"{commit}: {name}: {difference}"
            outcomes = {release: cases[name]["values"] for release, cases in recorded.items()}
            covering = (x for x in accepted if x.covers(commit, name, difference, outcomes))
            reason = next((x.reason for x in covering), None)
            if reason is None and name not in failed:  # one line for each case
                failed.add(name)
                print(f"DIFFERS {line:.260}")
            meant.add(reason)
        reasons.update(meant - {None})
        if strictness["values"] and is_slower(old[name], new[name]):
            print(f"slower  {name}: {old[name]['seconds']:.2f} s, now {new[name]['seconds']:.2f} s")
    for reason, count in reasons.items():
        print(f"accepted in {count} cases: {reason}")
    ran = sum(not outcome["error"] for outcome in old.values())
    print(f"{commit}: {ran} of {len(old)} cases ran there, and {len(failed)} differ\n")
    return ran, len(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", metavar="COMMIT", help="compare with this, and accept nothing")
    parser.add_argument("--new", metavar="COMMIT", help="in place of the checkout")
    parser.add_argument("--identical", action="store_true", help="demand identical bits")
    parser.add_argument("--cache", type=Path, help="a folder to keep the commits' outcomes in")
    args = parser.parse_args()
    olds = [args.old] if args.old else RELEASES
    for commit in filter(None, (args.old, args.new)):
        if git("cat-file", "-e", f"{commit}^{{commit}}") is None:
            parser.error(f"git does not know the commit {commit}")
    if missing := [commit for commit in olds if git("cat-file", "-e", commit) is None]:
        print(f"Skipped: the git history lacks {', '.join(missing)}. Try `git fetch --unshallow`.")
        return 0
    if args.cache:
        args.cache.mkdir(parents=True, exist_ok=True)
    cache = args.cache and args.cache.resolve()

    with ThreadPoolExecutor(2) as pool:  # the two whose times are compared run side by side
        new, *recorded = pool.map(lambda commit: record(commit, cache), [args.new, *olds[::-1]])
    by_commit = dict(zip(olds[::-1], recorded, strict=True))
    accepted = [] if args.old else ACCEPTED
    counts = [
        report(commit, by_commit, new, accepted, values=values, identical=identical)
        for commit in by_commit
        for values in [bool(args.old) or commit in BY_VALUE]
        for identical in [args.identical and commit == olds[-1]]
    ]
    ran, failed = map(sum, zip(*counts, strict=True))
    print(f"releases: {ran - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
