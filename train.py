"""Train a network; see `python train.py --help`."""

from mrdyn.cli.train import main

if __name__ == "__main__":
    main()
