"""These are the questions and messages of `kiwisync init`, and the first lines of `kiwisync run`.

Those about one platform's key are in its `Setup`, and those about errors in `causes`. Each is translated in `pt_BR.po`.
"""

NO_TERMINAL = (
    "`init` asks questions, so it needs a terminal. Without one, put a key in .env or the environment. {keys} "
    "Set KIWISYNC_REPORT_PASSWORD too, and KIWISYNC_DATABASE_URL for PostgreSQL. Then run `kiwisync check`."
)
NEEDS = "{platform} needs {names}."
HOW_TO_ANSWER = "Secrets are not shown as you type. Enter keeps a value that is already set, and Ctrl-C stops."
KEPT = "{label} [keep]"
YES_BY_DEFAULT = "{question} [Y/n]"
NO_BY_DEFAULT = "{question} [y/N]"
YES_OR_NO = "Type y or n."
DETAILS = "Details: {error}"
TRY_AGAIN = "Try again?"
STOPPED = "Nothing was saved. Run `kiwisync init` again when you are ready."

PLATFORM = "Platform ({names})"
UNKNOWN_PLATFORM = "Type one of these platforms: {names}."

HAS_ACCOUNTS = (
    "{platform} is already set up here, as {names}. Type a new name to add another account, or an existing name to "
    "change its key."
)
NAME = "Account name"
BAD_NAME = "A name may only have letters without accents, digits, `_`, `.` and `-`."
NAME_IS_TAKEN = "The name {name} belongs to another account or platform. Choose another."
KEY_IS_IN_THE_FILE = "The key of {name} is written in {path}. Change it there, or type a new name to add an account."

MISSING = "{label} is needed."
ODD_CHARACTER = "That has a curly quote, an accent or a hidden character. Copy it again from the dashboard."
DUPLICATE = "This account is already set up, as {name}. To change its key, give that name."
KEY_WORKS = "The key works."
KEEP_UNTESTED = "The key could not be tested. Keep it untested?"
KEY_IS_UNTESTED = "The key was not kept."
REPLACE_KEY = "Replace the key of {name}?"
KEY_IS_KEPT = "Nothing was saved. To add another account, run `kiwisync init` again and type a new account name."

FIRST_DATABASE = "Paste a PostgreSQL URL, or press Enter for a SQLite file in this folder."
OTHER_DATABASE = "Paste a PostgreSQL URL, or type `sqlite` for a SQLite file in this folder."
DATABASE = "Database"
DATABASE_WORKS = "It works: {label}"
SAME_DATABASE = "It will share the database of your other accounts."
OWN_SCHEMA = "The tables get a schema of their own, because this host's Data API would publish them."

WEBHOOKS = "{purpose} They need a public HTTPS address. {advice}, with the URL"
WEBHOOKS_ADD_CARTS = "Webhooks are optional: they add cancellations and abandoned carts."
WEBHOOKS_ADD_REFUNDS = "Only webhooks tell of this platform's refunds, so without them revenue may be too high."
WEBHOOKS_ADD_SPEED = "Webhooks are optional: they bring changes sooner than a sync does."
WEBHOOK_URL = "https://YOUR-DOMAIN/webhooks/{name}"
WEBHOOK_TOKEN = "The webhook's token, or Enter for none"

WROTE = "Wrote {path}, which only you can read. The report's password is its KIWISYNC_REPORT_PASSWORD."
ADDED = "Added the account {name} to {path}."
OVERRIDDEN = "The environment wins over .env, so unset {names}."
START = "Now start it, and open http://127.0.0.1:8000/report with any user name:"

REPORT_IS_OPEN = "Open {address}/report and sign in with any user name and the KIWISYNC_REPORT_PASSWORD from .env."
REPORT_IS_CLOSED = "To open the report, set KIWISYNC_REPORT_PASSWORD in .env and start again."
WEBHOOK_ADDRESS = "The address for webhooks on this machine is {url}"
HOW_TO_STOP = "Keep this terminal open. Ctrl-C stops kiwisync."
