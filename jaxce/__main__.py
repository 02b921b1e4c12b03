"""The entry point that lets ``python -m jaxce`` run the command."""

from jaxce.cli import main

if __name__ == "__main__":
    main()
