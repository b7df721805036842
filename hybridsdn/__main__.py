from hybridsdn.cli.main import main

main()
