"""ryu-manager, with a user's apps loaded as they are on os-ken. Its arguments are ryu-manager's, then -- and those."""

import importlib
import sys


def main() -> None:
    # This patches the standard library, so it comes before any other import.
    manager = importlib.import_module("ryu.cmd.manager")

    from hybridsdn.model.errors import UserError
    from hybridsdn.runtime.user_apps import prepare_for

    split = sys.argv.index("--")
    own, apps = sys.argv[1:split], sys.argv[split + 1 :]
    prepare_for(apps)
    try:
        manager.main([*own, *apps], "ryu-manager")
    except UserError as error:
        sys.exit(f"hybridsdn: {error}")


if __name__ == "__main__":
    main()
