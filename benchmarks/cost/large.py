"""Time and peak memory on large data, each case in a process of its own.

Usage: python -m cost.large
"""

from workloads import in_new_process, peak_mib, print_row, timed, tutorial_data

import ctmle

CASES = [
    *(("pre-ordered", n, 50, {"preOrder": True}) for n in (10_000, 100_000, 1_000_000)),
    ("greedy, patience 10", 49_653, 122, {"patience": 10}),
]


def measure(n, p, options):
    """The call's seconds; the MiB that the data and the call add; and the MiB of the libraries."""
    timed(ctmle.ctmleDiscrete, tutorial_data(200, 5)[0], repeats=1)
    loaded = peak_mib()
    arguments = tutorial_data(n, p)[0] | options
    repeats = 1 if "patience" in options else 3
    seconds = timed(ctmle.ctmleDiscrete, arguments, repeats, warm_up=False)[0]
    return seconds, peak_mib() - loaded, loaded


def main():
    print_row("search", "n", "p", "seconds", "design (MiB)", "peak (MiB)", "peak / design")
    print_row("---", *["---:"] * 6)
    for name, n, p, options in CASES:
        seconds, peak, loaded = in_new_process(measure, n, p, options)
        design = n * p * 8 / 2**20
        memory = (f"{design:.1f}", f"{peak:.0f}", f"{peak / design:.1f}")
        print_row(name, f"{n:,}", p, f"{seconds:.2f}", *memory)
    print(f"\nThe peak includes the caller's data, but not the libraries' {loaded:.0f} MiB.")


if __name__ == "__main__":
    main()
