"""Work out which currency each amount of a webhook is in.

The listed price, the fee and the settlement each name their currency. The charge and the net share one field, and in a
sale abroad it is not known which of the two that field describes. The listed price is no guide to either, because a
course that is listed in reais can be charged in dollars.
"""

from kiwisync.model.records import Row


def settle(sale: Row, shares_cents: int) -> Row:
    """Return the amounts and currencies to store, given the sum of all the stores' commissions in `shares_cents`.

    An amount whose currency stays unknown becomes null, so that no total includes it.
    """
    stated, listed = sale.get("currency"), sale.get("product_base_currency")
    net = _agreed_currency(stated, sale.get("settlement_currency"), sale.get("fee_currency"))
    charge = stated or net
    if listed not in (None, charge) and not (net and _charge_adds_up(sale, shares_cents)):
        charge = None
    changes: Row = {}
    if "net_amount_cents" in sale or stated:
        changes |= _amount(sale, "net_amount_cents", "currency", net)
    if "charge_amount_cents" in sale:
        changes |= _amount(sale, "charge_amount_cents", "charge_currency", charge)
    if "fee_cents" in sale and "fee_currency" not in sale:
        changes |= _amount(sale, "fee_cents", "fee_currency", net if net == charge else None)
    return changes


def _agreed_currency(*named: str | None) -> str | None:
    distinct = set(named) - {None}
    return distinct.pop() if len(distinct) == 1 else None


def _charge_adds_up(sale: Row, shares_cents: int) -> bool:
    """Say whether the charge equals the amount settled or shared out, which shows that both have one currency."""
    shared_out = sale.get("fee_cents", 0) + max(shares_cents, sale.get("net_amount_cents", 0))
    return sale.get("charge_amount_cents") in (sale.get("settlement_amount_cents"), shared_out)


def _amount(sale: Row, cents: str, currency_column: str, currency: str | None) -> Row:
    return {cents: sale.get(cents) if currency else None, currency_column: currency}
