"""The growth of person_periods' processor time and memory.

Usage: python -m cost.records
"""

import time
import timeit
import tracemalloc

import numpy as np
import pandas as pd
from workloads import in_new_process, print_row

import ctmle

VISITS = 10


def records(n, is_shuffled):
    rng, subjects = np.random.default_rng(1), n // VISITS
    days = rng.integers(1, 360, (subjects, VISITS)).cumsum(axis=1)
    table = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x").mask(lambda x: x > 1)
    table["id"], table["day"] = np.arange(subjects).repeat(VISITS), days.ravel()
    table["futime"] = (days[:, -1] + rng.integers(300, size=subjects)).repeat(VISITS)
    table["status"] = rng.integers(3, size=subjects).repeat(VISITS)
    return table.sample(frac=1, random_state=1, ignore_index=True) if is_shuffled else table


def cost(n, is_shuffled):
    table = records(n, is_shuffled)
    call = {"records": table, "subject": "id", "time": "day", "every": 365, "end": "futime"}
    call |= {"status": "status", "verbose": False}
    seconds = min(
        timeit.repeat(
            lambda: ctmle.person_periods(**call), timer=time.process_time, number=1, repeat=3
        )
    )
    tracemalloc.start()
    result = ctmle.person_periods(**call)
    beside = tracemalloc.get_traced_memory()[1] - result.memory_usage().sum()
    return seconds, beside / table.memory_usage().sum()


def main():
    print_row("order", "records", "seconds", "over a tenth's", "memory over the input's")
    print_row("---", *["---:"] * 4)
    for order in ("by subject", "shuffled"):
        before = None
        for n in (10**6, 10**7):
            seconds, memory = in_new_process(cost, n, order == "shuffled")
            growth = f"{seconds / before:.1f}" if before else ""
            print_row(order, f"{n:,}", f"{seconds:.2f}", growth, f"{memory:.1f}")
            before = seconds


if __name__ == "__main__":
    main()
