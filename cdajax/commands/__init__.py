"""The subcommands of ``cdajax``. None imports JAX until it runs, so that help is quick."""
