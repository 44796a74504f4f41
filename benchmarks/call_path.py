"""How much of the package a reader must follow for `symmetry_test(x)` on 200×8 rows."""

import sys
import traceback
from pathlib import Path
from types import CodeType, FrameType

import torch

import torchsphere as ts
from benchmarks.measure import header, row

PACKAGE = str(Path(ts.__file__).parent)


def is_our_function(code: CodeType) -> bool:
    """Comprehensions and lambdas, whose names start with `<`, do not count."""
    return code.co_filename.startswith(PACKAGE) and not code.co_name.startswith("<")


def main() -> None:
    depths: dict[CodeType, int] = {}

    def note_call(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and is_our_function(frame.f_code):
            depth = sum(is_our_function(outer.f_code) for outer, _ in traceback.walk_stack(frame))
            depths[frame.f_code] = max(depth, depths.get(frame.f_code, 0))

    torch.manual_seed(0)
    x, test = torch.randn(200, 8), ts.symmetry_test
    sys.setprofile(note_call)
    try:
        test(x)
    finally:
        sys.setprofile(None)
    modules = {code.co_filename for code in depths}
    header("functions", "modules", "deepest frame")
    row(len(depths), len(modules), max(depths.values()))


if __name__ == "__main__":
    main()
