"""The comparison of absorbed effects with dummies that the tests make, on many more designs."""

import argparse

from tests.twopart.estimation.test_awkward_designs import compare


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1000)
    designs = parser.parse_args().designs
    failed = 0
    for seed in range(designs):
        try:
            compare(seed)
        except (AssertionError, ValueError) as error:
            failed += 1
            print(f"Design {seed}: {' '.join(str(error).split())[:300]}")
    print(f"{designs - failed:,} of {designs:,} simulated designs agree with dummies.")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
