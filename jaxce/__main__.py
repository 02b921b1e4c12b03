"""``python -m jaxce``."""

from jaxce.cli import main

if __name__ == "__main__":
    main()
