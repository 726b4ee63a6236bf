"""What the build backend and the continuous integration run. Users have `qcm compile`."""

import argparse
import sys

from qcm.precompile.build import compile_ahead, compiled_by
from qcm.precompile.calls import CALLS


def check() -> None:
    """Exit with an error if an ordinary call compiles, at the sizes of the build or at others."""
    missing = [
        f"{call.__name__}({more}) compiled {name}"
        for more in range(3)
        for call in CALLS
        for name in compiled_by(call, more)
    ]
    if missing:
        sys.exit("\n".join(missing))
    print(f"{len(CALLS)} ordinary kinds of call, at three sizes each, compiled nothing")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile the kernels of the ordinary calls.")
    parser.add_argument("--seconds", type=float, help="stop after this long")
    parser.add_argument("--check", action="store_true", help="fail if any is not compiled yet")
    options = parser.parse_args()
    if options.check:
        check()
        return
    try:
        compile_ahead(seconds=options.seconds)
    except TimeoutError:
        sys.exit(f"stopped compiling after {options.seconds:g} s")


if __name__ == "__main__":
    main()
