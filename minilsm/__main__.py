from minilsm.cli import main

main()
