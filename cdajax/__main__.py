"""``python -m cdajax``, which is the ``cdajax`` command."""

from cdajax.cli import main

if __name__ == "__main__":
    main()
