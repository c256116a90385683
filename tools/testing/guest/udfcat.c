// SPDX-License-Identifier: GPL-2.0
/* Prints a file of a UDF image with libudfread, which has no program of its own. */

#include <stdio.h>
#include <udfread/udfread.h>

int main(int argc, char **argv)
{
	static char buffer[1 << 16];
	udfread *volume = udfread_init();
	UDFFILE *file;
	ssize_t len;

	if (argc != 3 || !volume || udfread_open(volume, argv[1]) < 0)
		return 1;
	file = udfread_file_open(volume, argv[2]);
	if (!file)
		return 2;
	while ((len = udfread_file_read(file, buffer, sizeof(buffer))) > 0)
		fwrite(buffer, 1, len, stdout);
	return len < 0 ? 3 : 0;
}
