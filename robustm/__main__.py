"""``python -m robustm`` is the command ``robustm``."""

from robustm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
