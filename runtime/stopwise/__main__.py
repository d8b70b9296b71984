from stopwise.cli.main import main

main()
