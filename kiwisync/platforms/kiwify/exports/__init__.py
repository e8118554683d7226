"""Read the files that Kiwify's dashboard exports. Each module has the columns and the mapper of one kind of file."""

from kiwisync.platforms.kiwify.exports import carts, sales, subscriptions

EXPORTS = (sales.EXPORT, subscriptions.EXPORT, carts.EXPORT)
MAPPERS = {
    sales.EXPORT.kind: sales.map_sale,
    subscriptions.EXPORT.kind: subscriptions.map_subscription,
    carts.EXPORT.kind: carts.map_cart,
}
