"""`python -m gpm.samples.precompile KERNEL...` puts CPU kernels in the cache. See gpm/api/compilers.py."""

import sys

from gpm.cuda_kernels.backends.cpu import compile_for
from gpm.samples.selftest import common_calls


def main(names: list[str]) -> None:
    calls = common_calls()
    for name in names:
        for body, arguments in calls:
            if body.__name__ == name:
                compile_for(body, arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
