/* A pcscd driver for made-up tokens. A token's card answers with the command, the last letter of its
 * DEVICENAME, and 9000. What is done to a card is written to stderr. */

#include <stdio.h>
#include <string.h>

typedef unsigned long Dword;
typedef unsigned char Byte;
typedef struct { Dword protocol, length; } Header;

enum { ERROR_TAG = 600, POWER_DOWN = 501, RESET = 502, NOT_SUPPORTED = 614, PRESENT = 615 };
enum { SIMULTANEOUS_ACCESS = 0x0FAF, GET_FEATURES = 0x42000000 + 3400, GET_PROPERTIES = 0x42330012 };

static char letters[16];

static long give(Byte *to, Dword *length, const char *bytes, Dword count) {
    memcpy(to, bytes, *length = count);
    return 0;
}

long IFDHICCPresence(Dword lun) { return PRESENT; }

long IFDHCreateChannelByName(Dword lun, char *name) {
    letters[lun >> 16 & 15] = name[strlen(name) - 1];
    return 0;
}

/* pcscd numbers the readers of a driver that takes several. */
long IFDHGetCapabilities(Dword lun, Dword tag, Dword *length, Byte *value) {
    return tag == SIMULTANEOUS_ACCESS ? give(value, length, "\x10", 1) : ERROR_TAG;
}

/* The card offers T=0 and T=1. */
long IFDHPowerICC(Dword lun, Dword action, Byte *atr, Dword *length) {
    dprintf(2, "power %s\n", action == POWER_DOWN ? "down" : action == RESET ? "reset" : "up");
    return action == POWER_DOWN ? 0 : give(atr, length, "\x3B\x80\x80\x01\x01", 5);
}

long IFDHTransmitToICC(Dword lun, Header sent, Byte *command, Dword count, Byte *answer, Dword *length) {
    dprintf(2, sent.protocol == 0 ? "command in T=0\n" : "command\n");
    memcpy(answer, command, count);
    answer[count] = letters[lun >> 16 & 15];
    memcpy(answer + count + 1, "\x90\x00", 2);
    *length = count + 3;
    return 0;
}

/* Its dwMaxAPDUDataSize is 0. */
long IFDHControl(Dword lun, Dword code, Byte *in, Dword count, Byte *out, Dword room, Dword *length) {
    if (code == GET_FEATURES) return give(out, length, "\x12\x04\x42\x33\x00\x12", 6);
    if (code == GET_PROPERTIES) return give(out, length, "\x0A\x04\x00\x00\x00\x00", 6);
    return NOT_SUPPORTED;
}

long IFDHCreateChannel(void) { return NOT_SUPPORTED; }
long IFDHCloseChannel(void) { return 0; }
long IFDHSetCapabilities(void) { return ERROR_TAG; }
long IFDHSetProtocolParameters(void) { return 0; }
