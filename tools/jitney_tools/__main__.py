from jitney_tools.cli.main import main

main()
