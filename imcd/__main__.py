from imcd.cli import main

main()
