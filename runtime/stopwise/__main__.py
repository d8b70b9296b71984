from stopwise.cli.main import run

run()
