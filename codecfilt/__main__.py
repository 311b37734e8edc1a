from codecfilt.cli import main

main()
