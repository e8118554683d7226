"""Each `.sql` file here defines the view of that name, except that those starting with `_` hold macros."""
