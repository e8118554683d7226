"""Do the same job with dlt, for comparison. This script runs in an environment of its own.

It uses merging, the CSV loader, incremental state and parallel reads.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

os.environ |= {
    "RUNTIME__DLTHUB_TELEMETRY": "false",
    "RUNTIME__LOG_LEVEL": "ERROR",
    "EXTRACT__WORKERS": "8",
    # Several files let it normalise on every core. That only pays on a large load.
    "DATA_WRITER__FILE_MAX_ITEMS": "25000",
    "NORMALIZE__WORKERS": "1" if os.path.exists("state") or sys.argv[1] == "products" else str(os.cpu_count()),  # noqa: PTH110
}

import dlt
from dlt.sources.helpers import requests

BASE, WINDOW, START = os.environ["KIWIFY_BASE_URL"], timedelta(days=90), datetime(2020, 1, 1, tzinfo=UTC)
HEADERS = {"x-kiwify-account-id": os.environ["KIWIFY_ACCOUNT_ID"]}


def get(path, **params):
    return requests.get(BASE + path, params=params, headers=HEADERS).json()


def page_numbers(reply):
    return range(2, -(-reply["pagination"]["count"] // 100) + 1)


@dlt.resource(selected=False)
def product_ids():
    first = get("/products", page_number=1, page_size=100)
    for reply in [first, *(get("/products", page_number=number, page_size=100) for number in page_numbers(first))]:
        yield from (item["id"] for item in reply["data"])


@dlt.transformer(data_from=product_ids, primary_key="id", write_disposition="merge", parallelized=True)
def products(product_id):
    return get(f"/products/{product_id}")


@dlt.defer
def later_page(query, number):
    return get("/sales", page_number=number, **query)["data"]


@dlt.resource(primary_key="id", write_disposition="merge")
def sales(updated=dlt.sources.incremental("updated_at")):  # noqa: B008
    now = datetime.now(UTC)
    common = {"view_full_sale_details": "true", "page_size": 100}
    if updated.start_value:
        common |= {"updated_at_start_date": updated.start_value, "updated_at_end_date": now.isoformat()}
    # Every creation window is asked, or a refund of an old sale would be missed.
    starts = (START + index * WINDOW for index in range((now - START) // WINDOW + 1))
    queries = [
        {"start_date": start.isoformat(), "end_date": (start + WINDOW).isoformat(), **common} for start in starts
    ]
    with ThreadPoolExecutor(8) as pool:
        firsts = list(pool.map(lambda query: get("/sales", page_number=1, **query), queries))
    for query, first in zip(queries, firsts, strict=True):
        yield first["data"]
        yield from (later_page(query, number) for number in page_numbers(first))


if __name__ == "__main__":
    form = {key: os.environ[f"KIWIFY_{key.upper()}"] for key in ("client_id", "client_secret")}
    HEADERS["Authorization"] = f"Bearer {requests.post(f'{BASE}/oauth/token', data=form).json()['access_token']}"
    destination = dlt.destinations.postgres(os.environ["KIWISYNC_DATABASE_URL"])
    pipeline = dlt.pipeline("kiwify", pipelines_dir="state", destination=destination, dataset_name="dlt")
    pipeline.run({"products": products, "sales": sales}[sys.argv[1]], loader_file_format="csv")
