"""`fesplit paper`."""

import argparse

from mpi4py import MPI

from fesplit.cli.common import say
from fesplit.paper.report import report
from fesplit.runtime.stack import check_launcher


def main(options: argparse.Namespace) -> None:
    """Print the paper's tables beside the computed ones, and write the plots."""
    check_launcher()
    for text in report(MPI.COMM_WORLD, options.out):
        say(text + "\n")
    say(f"The plots are in {options.out}.")
