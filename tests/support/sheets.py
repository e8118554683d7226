"""Exports of a simulated account, and importing them."""

from kiwisync.simulator import exports


def sales_rows(kiwify):
    return exports.sales(map(kiwify.sales.get, kiwify.sales.entries), kiwify.clock.now())


def bring(site, content, name="export.csv", **options):
    """Import rows, text or bytes. Returns the run."""
    content = exports.as_csv(content) if isinstance(content, list) else content
    (file := site.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return site.run("import_files", [file], **options).runs[0]
