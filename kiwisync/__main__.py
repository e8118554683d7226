from kiwisync.cli import main

main()
