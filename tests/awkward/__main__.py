import argparse
import sys
from collections import Counter

from awkward.runs import check_seed

parser = argparse.ArgumentParser("python -m awkward", description="Hold every claim to enumeration on some seeds.")
parser.add_argument("first", type=int)
parser.add_argument("count", type=int)
arguments, counts = parser.parse_args(), Counter()
for seed in range(arguments.first, arguments.first + arguments.count):
    for line in check_seed(seed, counts):
        print(line, flush=True)
for name in sorted(counts, key=lambda name: (name.startswith("false"), -counts[name])):
    print(f"{counts[name]:8,} {name}")
sys.exit(1 if counts["false claims"] else 0)
