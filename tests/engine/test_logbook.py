"""The log of runs."""


def test_old_runs_are_pruned_and_the_history_is_kept(site, kiwify):
    site.general["keep_runs_days"] = 2
    for price in range(6):
        next(iter(kiwify.products.values()))["price"] = price
        site.sync(only="products")
        site.clock.advance(hours=20)
    assert (site.column("SELECT id FROM sync_runs ORDER BY id"), site.count("sync_changes")) == ([4, 5, 6], 5)
