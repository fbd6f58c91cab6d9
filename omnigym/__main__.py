"""``python -m omnigym`` is the ``omnigym`` command."""

from omnigym.cli import main

if __name__ == "__main__":
    main()
