"""Tables of model runs, however a program or a spreadsheet saved them."""
