"""Reconstruct a scan; see `python recon.py --help`."""

from mrdyn.cli.recon import main

if __name__ == "__main__":
    main()
