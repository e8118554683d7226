"""Scrubbing goes by the keys that a platform names."""

from kiwisync.mapping.personal import ERASED, PersonalFields, buyer_keys, customer_key, scrub


def test_the_keys_of_several_platforms_add_up_and_no_other_is_taken_out():
    guests = PersonalFields(anywhere={"guest"}, emails={"mail"}, identifying={"mail"})
    fields = guests | PersonalFields(nested={("ticket", "code")}, never_masked={"show"})
    mail = "ana@example.com"
    kept = {"code": 1, "customer": 2, "show": mail}
    payload = {"guest": {"mail": mail}, "ticket": {"code": 3}, "note": f"for {mail}", **kept}
    assert buyer_keys(payload, fields) == {customer_key(mail)}
    assert scrub(payload, fields, keep_key=False) == {"ticket": {}, "note": f"for {ERASED}", **kept}
