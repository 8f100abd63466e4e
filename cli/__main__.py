from whittlecdn.cli.main import main

main()
