"""Record the digests of the samples, unless that would hide a change that needs a new revision."""

import json
import sys

from tests.platforms.mapper_samples import DIGESTS, RAISE, changed_within_one_revision, current, recorded

now = current()
if changed := changed_within_one_revision(recorded(), now):
    sys.exit(f"{RAISE} These samples changed: {', '.join(changed)}.")
DIGESTS.write_text(json.dumps(now, indent=2) + "\n")
