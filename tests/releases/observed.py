"""List the public names that only show in use: the keys of `--json`, the routes, and the columns with their types."""

import json
import re

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import TOKEN

_ROUTES = ("GET /healthz", "GET /report", "POST /webhooks/kiwify", "POST /webhooks/kiwify/normalized")
_COLUMNS = """SELECT table_name, ordinal_position, column_name, data_type FROM information_schema.columns
    WHERE table_schema = current_schema()"""


def names(site, run, declared, prelude=""):
    """`site` is an empty PostgreSQL database, `run` returns a command's output, and `declared` says which exist."""
    kiwify = site.add(Kiwify, 2, sales_since="2026-01-01", webhook_token=TOKEN, normalized_token=TOKEN)
    found = set()
    for arguments in _uses(site, kiwify):
        label = " ".join(word for word in arguments if re.fullmatch(r"[a-z-]+", str(word)))
        if f"command kiwisync {label}" in declared:
            found |= {f"json {label}: {key}" for key in _keys(json.loads(run(*arguments, "--json") or "{}"))}
    metrics = re.findall(r"^(\w+)\{", run("status", "--prometheus"), re.MULTILINE)
    found |= {f"metric {name}" for name in metrics}
    found |= {f"column {table}.{name} is number {place}, {kind}" for table, place, name, kind in site.rows(_COLUMNS)}
    if has_run := "command kiwisync run" in declared:
        site.general["report_password"] = "a-password"
    client = site.serve(prelude=prelude, command="run" if has_run else "serve").client
    return found | {f"route {route}" for route in _ROUTES if client.request(*route.split()).status_code != 404}


def _uses(site, kiwify):
    """Each command runs in a state in which its lists have an item, so that the keys of the items show too."""
    sale = kiwify.add_sale(status="paid")
    yield ["migrate"]
    yield ["check"]
    yield ["sync", "--dry-run"]
    yield ["sync"]
    next(iter(kiwify.products.values()))["price"] += 100
    yield ["verify"]
    yield ["backfill", "products"]
    yield ["backfill", "sales"]
    saved = [orders.webhook(sale, kiwify.store_id), sale | {"id": "unreadable", "net_amount": "much"}]
    (site.folder / "saved.json").write_text(json.dumps(saved))
    yield ["import", "saved.json"]
    yield ["replay"]
    yield ["status"]
    yield ["report"]
    yield ["dismiss", site.one("SELECT min(id) FROM sync_problems")]
    yield ["forget", "--dry-run", sale["customer"]["email"]]
    yield ["forget", sale["customer"]["email"]]
    yield ["remove-sale", sale["id"]]


def _keys(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(".rows"):  # which tables have rows depends on the data
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _keys(item, f"{path}.{key}")
