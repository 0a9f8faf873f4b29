"""``python -m minares_gpu`` is the command ``minares``."""

from .cli import main

raise SystemExit(main())
