"""`python -m causurv`."""

from causurv.cli import main

if __name__ == "__main__":
    main()
