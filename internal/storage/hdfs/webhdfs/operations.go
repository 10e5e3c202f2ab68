package webhdfs

import (
	"fmt"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
)

type operation struct {
	serve func(*Gateway, *exchange) error
	needs string // a parameter, if any
}

var operations = map[string]operation{
	"GET OPEN":            {serve: (*Gateway).open},
	"GET GETFILECHECKSUM": {serve: (*Gateway).checksum},
	"PUT CREATE":          {serve: (*Gateway).create},
	"POST APPEND":         {serve: (*Gateway).append},

	"GET GETFILESTATUS":         {serve: (*Gateway).status},
	"GET GETFILELINKSTATUS":     {serve: (*Gateway).status},
	"GET LISTSTATUS":            {serve: (*Gateway).list},
	"GET LISTSTATUS_BATCH":      {serve: (*Gateway).listBatch},
	"GET GETCONTENTSUMMARY":     {serve: (*Gateway).summary},
	"GET GETQUOTAUSAGE":         {serve: (*Gateway).quota},
	"GET GETFILEBLOCKLOCATIONS": {serve: (*Gateway).blockLocations},
	"GET GET_BLOCK_LOCATIONS":   {serve: (*Gateway).locatedBlocks},
	"GET GETACLSTATUS":          {serve: (*Gateway).acl},
	"GET CHECKACCESS":           {(*Gateway).checkAccess, "fsaction"},
	"GET GETXATTRS":             {serve: (*Gateway).xattrs},
	"GET LISTXATTRS":            {serve: (*Gateway).xattrNames},

	"GET GETHOMEDIRECTORY":     {serve: (*Gateway).home},
	"GET GETTRASHROOT":         {serve: (*Gateway).trashRoot},
	"GET GETSERVERDEFAULTS":    {serve: (*Gateway).defaults},
	"GET GETSTATUS":            {serve: (*Gateway).space},
	"GET GETDELEGATIONTOKEN":   {serve: (*Gateway).noToken},
	"PUT RENEWDELEGATIONTOKEN": {(*Gateway).renewToken, "token"},

	"PUT MKDIRS":         {serve: (*Gateway).mkdirs},
	"PUT RENAME":         {(*Gateway).rename, "destination"},
	"DELETE DELETE":      {serve: (*Gateway).delete},
	"POST TRUNCATE":      {(*Gateway).truncate, "newlength"},
	"POST CONCAT":        {(*Gateway).concat, "sources"},
	"PUT SETPERMISSION":  {serve: (*Gateway).setPermission},
	"PUT SETOWNER":       {serve: (*Gateway).setOwner},
	"PUT SETREPLICATION": {serve: (*Gateway).setReplication},
	"PUT SETTIMES":       {serve: (*Gateway).setTimes},
	"PUT SETQUOTA":       {serve: (*Gateway).setQuota},
	"PUT SETXATTR":       {(*Gateway).setXattr, "xattr.name"},
	"PUT REMOVEXATTR":    {(*Gateway).removeXattr, "xattr.name"},
}

func operationOf(method, name string) (operation, error) {
	if op, ok := operations[method+" "+name]; ok {
		return op, nil
	}
	switch name {
	case "SETACL", "MODIFYACLENTRIES", "REMOVEACLENTRIES", "REMOVEDEFAULTACL", "REMOVEACL":
		return operation{}, exception.ACL.Newf("Fallow has no ACLs; use the file's owner, group and mode")
	case "CANCELDELEGATIONTOKEN":
		return operation{}, exception.Unsupported.Newf("end a token with `fallow users revoke`")
	case "CREATESYMLINK", "GETLINKTARGET":
		return operation{}, exception.Unsupported.Newf("Fallow has no symbolic links")
	case "ALLOWSNAPSHOT", "DISALLOWSNAPSHOT", "CREATESNAPSHOT", "RENAMESNAPSHOT", "DELETESNAPSHOT",
		"GETSNAPSHOTDIFF", "GETSNAPSHOTDIFFLISTING", "GETSNAPSHOTLIST", "GETSNAPSHOTTABLEDIRECTORYLIST":
		return operation{}, exception.Unsupported.Newf("Fallow has no snapshots")
	case "GETSTORAGEPOLICY", "GETALLSTORAGEPOLICY", "SETSTORAGEPOLICY", "UNSETSTORAGEPOLICY", "SATISFYSTORAGEPOLICY", "SETQUOTABYSTORAGETYPE":
		return operation{}, exception.Unsupported.Newf("Fallow has no types of storage")
	case "GETECPOLICY", "GETECPOLICIES", "GETECCODECS", "SETECPOLICY", "UNSETECPOLICY", "ENABLEECPOLICY", "DISABLEECPOLICY":
		return operation{}, exception.Unsupported.Newf("set a folder's coding with `fallow fs setec`")
	}
	// GETTRASHROOTS ends here, as it does in older releases of HDFS, and Java then lists them itself.
	for _, other := range []string{"GET", "PUT", "POST", "DELETE"} {
		if _, ok := operations[other+" "+name]; ok {
			return operation{}, invalid("op", fmt.Sprintf("%s takes the method %s, not %.20s", name, other, method))
		}
	}
	return operation{}, invalid("op", fmt.Sprintf("there is no operation %.100q", name))
}
