# One cell in C. `make` generates the model's C and builds ./beat, which prints an action potential.
MODEL ?= luo_rudy_1991
METHOD ?= rosenbrock
CFLAGS ?= -O2 -march=native

beat: beat.o cell.o
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ -lm

beat.o: cell.h

# The depfile cell.c.d names the model and its imports, so a change to any of them runs this rule again.
cell.c:
	cellml-compile "$(MODEL)" --method "$(METHOD)" --source-only --name cell -o .
cell.h: cell.c ;
-include cell.c.d

clean:
	rm -f beat beat.o cell.o cell.c cell.h cell.c.d
.PHONY: clean
