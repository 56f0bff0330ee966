"""``python -m skpercept``."""

from skpercept.cli import main

if __name__ == "__main__":
    main()
