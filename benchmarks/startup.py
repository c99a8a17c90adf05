"""How long the command line takes to answer: the least CPU time of seven tries, in turn with the released commit."""

import resource

from benchmarks.released_tree import CHECKOUT, MAX_SLOWDOWN, SourceTree, unpack_released
from benchmarks.targets import Target, conclude


def cpu_seconds(tree: SourceTree, arguments: list[str]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    tree.run(*arguments).check_returncode()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def time_command(arguments: list[str]) -> Target:
    trees = CHECKOUT, unpack_released()
    rounds = [[cpu_seconds(tree, arguments) for tree in trees] for _ in range(7)]
    ours, released = map(min, zip(*rounds, strict=True))
    return Target(f"cycleda {' '.join(arguments)} (s)", ours, floor=MAX_SLOWDOWN * released, goal=0.5)


if __name__ == "__main__":
    conclude([time_command(arguments) for arguments in (["--help"], ["run", "--help"], ["init"])])
