from pathlib import Path

SOURCE = Path(__file__).parents[1] / "hybridsdn"


def test_no_package_but_cli_has_over_20_modules():
    sizes = {
        str(marker.parent.relative_to(SOURCE)): len(list(marker.parent.glob("*.py"))) - 1
        for marker in SOURCE.rglob("__init__.py")
    }
    assert "control/topology" in sizes
    assert {package: size for package, size in sizes.items() if size > 20 and package != "cli"} == {}
