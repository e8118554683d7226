"""These helpers read a paged list in full, although pages can be short, repeat, or shift while they are read."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from kiwisync import jsontext
from kiwisync.http.client import Client
from kiwisync.mapping.fields import id_of

# Each new pass cuts its pages elsewhere, so what fell between two pages once does not again.
_PASS_SIZES = (1.0, 0.73, 0.89, 0.61)
_MAX_REPEATS = 2


@dataclass
class Listing:
    """This is the result of reading a list: its items by id, and whether it is sure that none was missed."""

    items: dict[str, dict[str, Any]] = field(default_factory=dict)
    without_id: list[Any] = field(default_factory=list)
    complete: bool = False
    extra_products: dict[str, set[str]] = field(default_factory=dict)
    """These are the ids of listed prices whose product is not among the items, by product id."""


def path(collection: str, record_id: str) -> str:
    """Return a record's URL path. The id comes from outside, so it is escaped to stay one path segment."""
    return f"/{collection}/{quote(record_id, safe='').replace('.', '%2E')}"


class Position(NamedTuple):
    """This says where the next page starts, in each of the ways that APIs ask for it."""

    size: int
    number: int = 1
    offset: int = 0
    after: str | None = None


class Page(NamedTuple):
    items: list[Any]
    total: float | None = None
    more: bool | None = None


def list_all(read: Callable[[Position], Page], size: int = 100, may_repeat: bool = False) -> Listing:
    """Read every page of a list. If the items fall short of the API's total, read it again with other page sizes.

    Set `may_repeat` if the list can hold identical rows. They count in the total but look like one row that has
    shifted, so they are accepted only once two passes agree.
    """
    found: dict[str, Any] = {}
    counted: set[str] = set()
    before: set[float | None] = set()
    complete = False
    for share in _PASS_SIZES:
        pages: dict[str, int] = {}
        items, totals, rows, ended = _one_pass(partial(_read_and_count, read, pages), int(size * share))
        if may_repeat and totals == before and items.keys() == counted:  # two passes agree, so nothing has shifted
            rows = sum(pages.values())
        found |= items
        # Passes add up only while the total stands still: a deletion shifts rows past the reader.
        counted = counted | set(items) if totals == before else set(items)
        before = totals
        if len(totals) == 1:
            total = next(iter(totals))
            # An id that the API itself lists twice is one row, yet it counts twice in the total.
            complete = ended if total is None else max(len(counted), rows) >= total
        if complete:
            break
    listing = Listing(complete=complete)
    for item in found.values():
        if (item_id := id_of(item)) is None:
            listing.without_id.append(item)
        else:
            listing.items[item_id] = item
    return listing


def _read_and_count(read: Callable[[Position], Page], pages: dict[str, int], position: Position) -> Page:
    """Read a page, and record its number of rows in `pages` under a digest of its content."""
    page = read(position)
    pages[jsontext.digest(page.items)] = len(page.items)
    return page


def _one_pass(read: Callable[[Position], Page], size: int) -> tuple[dict[str, Any], set[float | None], int, bool]:
    """Read the list once. Return its items, the totals that were stated, the count of rows, and whether it ended."""
    items: dict[str, Any] = {}
    totals: set[float | None] = set()
    position, rows, repeats, was_short = Position(size), 0, 0, False
    while repeats <= _MAX_REPEATS:
        page = read(position)
        totals.add(page.total)
        keys = [id_of(item) or jsontext.digest(item) for item in page.items]
        fresh = [key for key in keys if key not in items]
        items.update(zip(keys, page.items, strict=True))
        rows += len(fresh)
        short = len(page.items) < size
        if page.more is None:
            counted_all = page.total is not None and rows >= page.total
            if not page.items or (short and counted_all) or (not fresh and (was_short or counted_all)):
                return items, totals, rows, True
        elif not page.more:
            return items, totals, rows, bool(fresh) or not page.items
        repeats, was_short = (0, short) if fresh else (repeats + 1, was_short)
        position = position._replace(number=position.number + 1)
        if fresh:
            position = position._replace(offset=position.offset + len(page.items), after=fresh[-1])
    return items, totals, rows, False


def attach(products: Listing, children: Listing, key: str, parent: str) -> Listing:
    """Put separately listed children, such as prices, under their products' `key`.

    Their fields win over a nested copy's.
    """
    products.without_id += children.without_id + [item for item in children.items.values() if not id_of(item, parent)]
    products.complete &= children.complete
    for product_id, own in by_product(children, parent).items():
        if product := products.items.get(product_id):
            products.items[product_id] = with_children(product, key, [children.items[child] for child in own])
        else:
            products.extra_products[product_id] = own
    return products


def by_product(children: Listing, parent: str) -> dict[str, set[str]]:
    """Return the children's ids by product id, which is in their field `parent`."""
    found: dict[str, set[str]] = {}
    for child_id, child in children.items.items():
        if product_id := id_of(child, parent):
            found.setdefault(product_id, set()).add(child_id)
    return found


def with_children(product: dict[str, Any], key: str, children: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the product with these children merged into its list under `key`."""
    nested = product.get(key) or []
    if not children or not isinstance(nested, list):
        return product
    copies, replaced = {id_of(child): child for child in nested}, {id_of(child) for child in children}
    merged = [child for child in nested if id_of(child) not in replaced]
    merged += [_filled(child, copies.get(id_of(child))) for child in children]
    return {**product, key: sorted(merged, key=lambda child: id_of(child) or "")}


def _filled(value: Any, copy: Any) -> Any:
    """Return `value` plus the keys that only `copy` has. The API may send the two in an older and a newer shape."""
    if not isinstance(value, dict) or not isinstance(copy, dict):
        return value
    return copy | {key: _filled(item, copy.get(key)) for key, item in value.items()}


def with_vanished(
    client: Client, product: dict[str, Any], key: str, parent: str, known: Collection[str]
) -> dict[str, Any]:
    """Return the product with those known children that it no longer shows, but that the API still finds by id.

    So a child is deleted only if the API confirms that it is gone.
    """
    nested = product.get(key)
    shown = {id_of(child) for child in nested} if isinstance(nested, list) else set()
    vanished = sorted(set(known) - shown)
    found = [client.find(path(key, child_id)) for child_id in vanished]
    own = [child for child in found if child and id_of(child, parent) in (id_of(product), None)]
    return with_children({**product, key: []} if vanished and nested is None else product, key, own)
