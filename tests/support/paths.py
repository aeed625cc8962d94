"""Where the tests find the repository, its examples and the public problems."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


DATA = Path(os.environ.get("SCENARIST_DATA", ROOT.parent / "shared" / "data"))


MICROGRID = ROOT / "examples" / "microgrid"
