"""The views: each `.sql` file here is the view of that name. Those that start with `_` hold macros."""
